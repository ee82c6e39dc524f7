"""Writing the body of one LLVM function, in which every value is a vector of doubles, and laying out its memory."""

import struct
from collections.abc import Callable, Iterator
from contextlib import contextmanager

Value = str | float

_LONG_BLOCK = 500

# Without an aligned stack, each vector that is spilled to it lies across two cache lines.
_ATTRIBUTES = 'nounwind alignstack(64) "stackrealign" "min-legal-vector-width"="512"'
Index = int | str


class Writer:
    """Appends instructions and returns the names of their results. A float stands for that constant."""

    def __init__(self, lanes: int) -> None:
        self.lanes = lanes
        self.real, self.whole, self.mask = (f"<{lanes} x {kind}>" for kind in ("double", "i64", "i1"))
        self.library: set[str] = set()
        self._declarations: set[str] = set()
        self._lines: list[str] = []
        self._last_split = 0
        self._strides: list[str | int] = []  # Of the loops that are open.

    def module(self, arguments: str) -> str:
        """The finished module, whose one function is called `run`."""
        head = f"define void @run({arguments}) {_ATTRIBUTES} {{"
        return "\n".join([*sorted(self._declarations), head, *self._lines, "br label %done", "done:", "ret void", "}"])

    def emit(self, instruction: str) -> str:
        name = f"%v{len(self._lines)}"
        self._lines.append(f"{name} = {instruction}")
        return name

    def operand(self, value: Value) -> str:
        if isinstance(value, str):
            return value
        return f"splat (double 0x{struct.pack('>d', value).hex()})"

    def arithmetic(self, op: str, a: Value, b: Value) -> str:
        return self.emit(f"{op} contract {self.real} {self.operand(a)}, {self.operand(b)}")

    def add(self, a: Value, b: Value) -> str:
        return self.arithmetic("fadd", a, b)

    def sub(self, a: Value, b: Value) -> str:
        return self.arithmetic("fsub", a, b)

    def mul(self, a: Value, b: Value) -> str:
        return self.arithmetic("fmul", a, b)

    def div(self, a: Value, b: Value) -> str:
        return self.arithmetic("fdiv", a, b)

    def compare(self, relation: str, a: Value, b: Value) -> str:
        return self.emit(f"fcmp {relation} {self.real} {self.operand(a)}, {self.operand(b)}")

    def logic(self, op: str, a: str, b: str) -> str:
        return self.emit(f"{op} {self.mask} {a}, {b}")

    def select(self, mask: str, a: Value, b: Value) -> str:
        choices = f"{self.real} {self.operand(a)}, {self.real} {self.operand(b)}"
        return self.emit(f"select {self.mask} {mask}, {choices}")

    def larger(self, a: Value, b: Value) -> str:
        """`b` where either is NaN, which makes this one instruction."""
        return self.select(self.compare("ogt", a, b), a, b)

    def integer(self, op: str, a: str, b: str | int) -> str:
        return self.emit(f"{op} {self.whole} {a}, {b if isinstance(b, str) else f'splat (i64 {b})'}")

    def to_bits(self, a: Value) -> str:
        return self.emit(f"bitcast {self.real} {self.operand(a)} to {self.whole}")

    def from_bits(self, a: str) -> str:
        return self.emit(f"bitcast {self.whole} {a} to {self.real}")

    def intrinsic(self, name: str, *args: Value) -> str:
        return self._call(self.real, f"llvm.{name}.v{self.lanes}f64", [self.operand(a) for a in args])

    def lane_by_lane(self, name: str, *args: Value) -> str:
        """Call a function of the C mathematics library on each lane."""
        self.library.add(name)
        result = "poison"
        for lane in range(self.lanes):
            scalars = [self.emit(f"extractelement {self.real} {self.operand(a)}, i32 {lane}") for a in args]
            value = self._call("double", name, scalars)
            result = self.emit(f"insertelement {self.real} {result}, double {value}, i32 {lane}")
        return result

    def variable(self, count: int = 1) -> str:
        """Room for some values, which LLVM keeps in registers if it can. Ask for it before the first loop."""
        return self.emit(f"alloca [{count} x {self.real}]")

    def index(self, row: str | int, stride: str | int, offset: str | int = 0) -> str:
        """The scalar row*stride + offset."""
        return self.emit(f"add i64 {self.emit(f'mul i64 {row}, {stride}')}, {offset}")

    def address(self, base: str, offset: str | int) -> str:
        return self.emit(f"getelementptr double, ptr {base}, i64 {offset}")

    def load(self, base: str, offset: str | int = 0) -> str:
        return self.emit(f"load {self.real}, ptr {self.address(base, offset)}, align 8")

    def load_scalar(self, base: str, offset: str | int) -> str:
        return self.emit(f"load double, ptr {self.address(base, offset)}")

    def load_whole(self, base: str, offset: str | int) -> str:
        """A double, as an integer."""
        return self.emit(f"fptosi double {self.load_scalar(base, offset)} to i64")

    def broadcast(self, base: str, offset: str | int) -> str:
        first = self.emit(f"insertelement {self.real} poison, double {self.load_scalar(base, offset)}, i32 0")
        return self.emit(f"shufflevector {self.real} {first}, {self.real} poison, <{self.lanes} x i32> zeroinitializer")

    def store(self, value: Value, base: str, offset: str | int = 0) -> None:
        self._lines.append(f"store {self.real} {self.operand(value)}, ptr {self.address(base, offset)}, align 8")

    @contextmanager
    def loop(self, stop: str, step: int = 1) -> Iterator[str]:
        """for index in range(0, stop, step), where stop is positive."""
        label = f"loop{len(self._lines)}"
        self._lines += [f"br label %{label}.in", f"{label}.in:", f"br label %{label}", f"{label}:"]
        index = self.emit(f"phi i64 [0, %{label}.in], [%{label}.next, %{label}.end]")
        self._strides.append(step)
        yield index
        stride = self._strides.pop()
        self._lines += [f"br label %{label}.end", f"{label}.end:", f"%{label}.next = add i64 {index}, {stride}"]
        more = self.emit(f"icmp slt i64 %{label}.next, {stop}")
        self._lines += [f"br i1 {more}, label %{label}, label %{label}.out", f"{label}.out:"]

    def go_back(self, turns: str, mask: str) -> None:
        """As the last thing in a loop of step 1: repeat its last `turns` turns, if any lane of `mask` is set."""
        bits = self.emit(f"bitcast {self.mask} {mask} to i{self.lanes}")
        wanted = self.emit(f"icmp ne i{self.lanes} {bits}, 0")
        self._strides[-1] = self.emit(f"select i1 {wanted}, i64 {self.emit(f'sub i64 1, {turns}')}, i64 1")

    def split_block(self) -> None:
        """End the block here if it is long, since LLVM's time grows as the square of a block's length.

        The branch is never taken, but LLVM cannot know that, and so does not join the blocks again. The function
        must have the argument `count`.
        """
        if len(self._lines) - self._last_split > _LONG_BLOCK:
            self._last_split = len(self._lines)
            label = f"split{len(self._lines)}"
            never = self.emit(f"icmp eq i64 %count, -{len(self._lines)}")
            self._lines += [f"br i1 {never}, label %done, label %{label}", f"{label}:"]

    @contextmanager
    def when_positive(self, scalar: str) -> Iterator[None]:
        label = f"when{len(self._lines)}"
        condition = self.emit(f"fcmp ogt double {scalar}, 0.0")
        self._lines += [f"br i1 {condition}, label %{label}, label %{label}.out", f"{label}:"]
        yield
        self._lines += [f"br label %{label}.out", f"{label}.out:"]

    def _call(self, kind: str, name: str, args: list[str]) -> str:
        self._declarations.add(f"declare {kind} @{name}({', '.join([kind] * len(args))})")
        return self.emit(f"call {kind} @{name}({', '.join(f'{kind} {a}' for a in args)})")


class Vectors:
    """An array of vectors in the kernel."""

    def __init__(self, w: Writer, base: str) -> None:
        self._w = w
        self._base = base

    def __getitem__(self, index: Index) -> str:
        return self._w.load(self._base, self._offset(index))

    def __setitem__(self, index: Index, value: Value) -> None:
        self._w.store(value, self._base, self._offset(index))

    def skipping(self, count: Index) -> "Vectors":
        """The array that starts so many vectors further on."""
        return Vectors(self._w, self._w.address(self._base, self._offset(count)))

    def _offset(self, index: Index) -> Index:
        lanes = self._w.lanes
        return index * lanes if isinstance(index, int) else self._w.index(index, lanes)


class Allocator:
    """Hands out arrays. Those that are not `in_registers` take up `size` vectors of the argument `work`.

    Left to place hundreds of variables itself, LLVM spends half of the kernel's time in copying them about.
    """

    def __init__(self, w: Writer, in_registers: bool) -> None:
        self._w = w
        self._in_registers = in_registers
        self.size = 0

    def array(self, count: int) -> Vectors:
        """Ask for it before the first loop."""
        w = self._w
        if self._in_registers:
            return Vectors(w, w.variable(count))
        base = w.address("%work", self.size * w.lanes)
        self.size += count
        return Vectors(w, base)

    def for_each(self, count: int, body: Callable[[Index], None]) -> None:
        """Emit body(index) for each index: written out for registers, and otherwise as a loop."""
        if self._in_registers:
            for number in range(count):
                body(number)
        else:
            with self._w.loop(str(count)) as index:
                body(index)
