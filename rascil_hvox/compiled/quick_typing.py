"""Short cuts in Numba's inference of types, for `lean.py`."""

import copy
import operator
from functools import cache
from typing import Any

from numba import types
from numba.core.typing.templates import AbstractTemplate
from numba.cpython.builtins import do_minmax
from numba.extending import lower_builtin


def _inlined(context: Any, builtin: Any, is_better: Any) -> Any:
    """The type of `min` or `max`. For numbers it is a few instructions, where Numba would compile a function."""

    def generate(target: Any, builder: Any, signature: Any, args: Any) -> Any:
        return do_minmax(target, builder, signature.args, args, is_better)

    class ExtremeTemplate(AbstractTemplate):
        key = builtin

        def generic(self, args: Any, keywords: Any) -> Any:
            are_numbers = all(isinstance(arg, types.Integer | types.Float) for arg in args)
            return context.unify_types(*args)(*args) if are_numbers and len(args) > 1 and not keywords else None

        def get_impl_key(self, _: Any) -> Any:
            return generate

    lower_builtin(generate, types.VarArg(types.Any))(generate)
    return types.Function((ExtremeTemplate, *context.resolve_value_type(builtin).templates))


@cache
def quick_context(context: Any) -> Any:
    """A typing context that resolves a call once. Numba tries every overload of + at each addition, in each round."""
    extremes = {id(min): _inlined(context, min, operator.lt), id(max): _inlined(context, max, operator.gt)}
    known: dict[Any, Any] = {}

    def resolve_value_type(value: Any) -> Any:
        return extremes[id(value)] if id(value) in extremes else context.resolve_value_type(value)

    def resolve_function_type(function: Any, args: Any, keywords: Any) -> Any:
        if keywords or not all(isinstance(arg, types.Type) for arg in args):  # A constant index comes as itself.
            return context.resolve_function_type(function, args, keywords)
        key = function, *args
        if known.get(key) is None:
            known[key] = context.resolve_function_type(function, args, keywords)
        return known[key]

    quick = copy.copy(context)
    quick.resolve_value_type = resolve_value_type
    quick.resolve_function_type = resolve_function_type
    return quick
