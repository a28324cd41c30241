"""The fused back end on NVIDIA's GPUs. It shares its graph, noise and stores with the CPU's."""

from torchrare.engine.cuda.engine import CudaEngine, ptx_of

__all__ = ["CudaEngine", "ptx_of"]
