"""The machine code of subroutines. Their callers find them by symbol, so a cached kernel must bring its own along."""

from typing import Any

MachineCode = dict[str, Any]  # Numba's serialised libraries, by symbol. Each comes after those that it calls.

_needs: dict[str, MachineCode] = {}  # For each subroutine in this process: all that a call of it needs.


def called_by(library: Any) -> MachineCode:
    code: MachineCode = {}
    for function in library._final_module.functions:
        code |= _needs.get(function.name, {})
    return code


def remember(symbol: str, library: Any) -> None:
    _needs[symbol] = called_by(library) | {symbol: library.serialize_using_object_code()}


def load(code: MachineCode, codegen: Any) -> None:
    for symbol, library in code.items():
        if symbol not in _needs:
            codegen.unserialize_library(library)
            _needs[symbol] = code
