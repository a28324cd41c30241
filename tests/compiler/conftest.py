import platform

import llvmlite.binding as llvm
import pytest


@pytest.fixture
def use_processor(monkeypatch):
    """Compile for an older x86 processor, or skip if this one cannot run its code."""

    def use(name):
        if platform.machine() not in ("x86_64", "AMD64"):
            pytest.skip("needs an x86 processor")
        if name == "x86-64-v3" and not llvm.get_host_cpu_features().get("avx2"):
            pytest.skip("needs AVX2")
        monkeypatch.setenv("TORCHRARE_CPU", name)

    return use
