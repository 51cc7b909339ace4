"""Make field data fit for the solve, on plain arrays: edit, interpolate, regularise and separate.

On a fixed spread, a field at one frequency is (source, receiver), column-major. A stack of them is
(frequency, receiver, source). Samples of shots and receivers are picked by position, never by
index, so that the order of the input does not matter.
"""
