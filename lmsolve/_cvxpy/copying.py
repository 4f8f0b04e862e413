"""Copy cvxpy's expression trees, so that nothing is shared with the user but constants.

cvxpy's own copies will not do. `tree_copy` calls each atom's constructor again, and loses settings
such as `keepdims`. `deepcopy` gives a leaf a new id but a cache that holds the old one, which
aborts the process. An unpickled leaf keeps an id that may be given out again.
"""

from collections.abc import Callable
from typing import Any

import cvxpy as cp
from cvxpy.lin_ops.lin_utils import get_id
from cvxpy.utilities.canonical import Canonical


def private_copy(item: Any, restate: Callable[[Any], Any] | None = None) -> Any:
    """Return a tree, or nested lists of them, with new ids, no caches and today's parameters.

    `restate` may change or replace each new node, once its arguments are done.
    """
    copies: dict[Any, Any] = {}

    def copy(item: Any) -> Any:
        if type(item) in (list, tuple):
            return type(item)(map(copy, item))
        if type(item) is dict:
            return {name: copy(part) for name, part in item.items()}
        if not isinstance(item, Canonical) or isinstance(item, cp.Constant):
            return item
        # cvxpy takes variables with one id for one variable, even if they were unpickled apart.
        key = ("variable", item.id) if isinstance(item, cp.Variable) else id(item)
        if key not in copies:
            twin = _copy_node(item, copy)
            copies[key] = restate(twin) if restate else twin
        return copies[key]

    return copy(item)


def _copy_node(node: Any, copy: Callable[[Any], Any]) -> Any:
    if isinstance(node, cp.Variable):
        return cp.Variable(node.shape, name=node.name(), **copy(node.attributes))
    if isinstance(node, cp.CallbackParam):
        return cp.Parameter(node.shape, name=node.name(), value=node.value, **node.attributes)
    if isinstance(node, cp.Problem):  # Within `partial_optimize`.
        return cp.Problem(*copy((node.objective, node.constraints)))
    twin = object.__new__(type(node))
    for name, value in vars(node).items():
        if name in ("id", "constr_id"):
            vars(twin)[name] = get_id()
        elif not name.startswith(("_lazy", "__deepcopy__")) and "__cache__" not in name:
            vars(twin)[name] = copy(value)
    return twin
