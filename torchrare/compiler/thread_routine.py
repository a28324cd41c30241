"""A `Routine` for one thread of a GPU."""

from llvmlite import ir

from torchrare.compiler.routine import F64, I8, I32, I64, Register, Routine


class ThreadRoutine(Routine):
    """Threads share nothing but atomic counters and never wait for each other."""

    is_gpu = True
    longest_written_out = 64  # Only with fixed indices can a small state stay in registers.

    def thread(self) -> Register:
        """The number of this thread in the launch."""
        return self._special("ctaid") * self._special("ntid") + self._special("tid")

    def _special(self, name: str) -> Register:
        name = f"llvm.nvvm.read.ptx.sreg.{name}.x"
        return self.intrinsic(name, returns=I32).integer()

    def real_argument(self, name: str) -> Register:
        """A float that the caller passes as `name`."""
        return Register(self, self.builder.bitcast(self.argument(name).read(), F64))

    def stack(self, size: int) -> Register:
        """The address of `size` bytes of this thread's own."""
        with self.builder.goto_entry_block():
            words = self.builder.alloca(ir.ArrayType(I64, -(-size // 8)))
            return Register(self, self.builder.bitcast(words, I8.as_pointer()))

    def run_body(self, frame: Register, data: Register) -> None:
        """Call the `body` of the program that this routine is linked with."""
        pointers = self.as_pointer(frame), self.as_pointer(data)
        self.intrinsic("body", *pointers, returns=ir.VoidType())
