"""The instructions of a formula's program. A row of code is (opcode, target, left, right)."""

BLOCK = 128
"""Points that one instruction handles at a time."""

# The order matters: up to GATE an instruction has two operands, and up to EXP it is vectorized.
ADD, SUBTRACT, MULTIPLY, DIVIDE, POWER, MIN, MAX, ATAN2 = range(8)
GATE = 8
"""`right` where `left` is not zero, else zero, even where `right` is NaN."""
NEGATE, SQUARE, SQRT, ABS, SIGN, STEP, FLOOR, SIN, COS, EXP = range(9, 19)
LOG, TAN, ASIN, ACOS, ATAN, SINH, COSH, TANH, ERF, CBRT = range(19, 29)
