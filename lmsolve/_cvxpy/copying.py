"""Copy cvxpy's expression trees, so that nothing is shared with the user but constants.

cvxpy's own copies will not do. `tree_copy` calls each atom's constructor again, and loses settings
such as `keepdims`. `deepcopy` gives a leaf a new id but a cache that holds the old one, which
aborts the process. An unpickled leaf keeps an id that may be given out again.
"""

from typing import Any

import cvxpy as cp
from cvxpy.lin_ops.lin_utils import get_id
from cvxpy.utilities.canonical import Canonical


def private_copy(item: Any) -> Any:
    """Return a tree, or nested lists of them, with new ids, no caches and today's parameters."""
    return _copy(item, {})


def _copy(item: Any, copies: dict[Any, Any]) -> Any:
    if type(item) in (list, tuple):
        return type(item)(_copy(part, copies) for part in item)
    if type(item) is dict:
        return {name: _copy(part, copies) for name, part in item.items()}
    if not isinstance(item, Canonical) or isinstance(item, cp.Constant):
        return item
    # cvxpy takes variables with one id for one variable, even if they were unpickled apart.
    key = ("variable", item.id) if isinstance(item, cp.Variable) else id(item)
    if key not in copies:
        copies[key] = _copy_node(item, copies)
    return copies[key]


def _copy_node(node: Any, copies: dict[Any, Any]) -> Any:
    if isinstance(node, cp.Variable):
        return cp.Variable(node.shape, name=node.name(), **_copy(node.attributes, copies))
    if isinstance(node, cp.CallbackParam):
        return cp.Parameter(node.shape, name=node.name(), value=node.value, **node.attributes)
    if isinstance(node, cp.Problem):  # Within `partial_optimize`.
        return cp.Problem(*_copy((node.objective, node.constraints), copies))
    twin = object.__new__(type(node))
    for name, value in vars(node).items():
        if name in ("id", "constr_id"):
            vars(twin)[name] = get_id()
        elif not name.startswith(("_lazy", "__deepcopy__")) and "__cache__" not in name:
            vars(twin)[name] = _copy(value, copies)
    return twin
