"""One node of a dask graph that holds a kernel, closures included, for all its tasks."""

import hashlib
import pickle
import uuid
from functools import cache, cached_property
from types import CodeType, FunctionType, SimpleNamespace
from typing import Generic, TypeVar

import cloudpickle
import numpy as np
from dask.delayed import Delayed, delayed

_Content = TypeVar("_Content")


class Shared(Generic[_Content]):
    """Keeps dask from taking an object apart and rebuilding it for every task.

    Standard `pickle` takes it, and its token rests on the content's value alone.
    """

    def __init__(self, content: _Content, token: str | None = None) -> None:
        self.content = content
        self.token = token or fingerprint(content)

    def __dask_tokenize__(self) -> str:
        return self.token

    def __reduce__(self) -> tuple[object, ...]:
        return _unpickle, (cloudpickle.dumps(self.content), self.token)


def _unpickle(content: bytes, token: str) -> Shared[object]:
    return Shared(pickle.loads(content), token)


def share(content: object) -> Delayed:
    """The node that every task refers to. Equal contents give the same key."""
    shared = Shared(content)
    node: Delayed = delayed(shared, name=f"kernel-{shared.token}", traverse=False)
    return node


def fingerprint(content: object) -> str:
    """A hash of an object's value. What has no such value gets one that is never repeated."""
    digest = hashlib.sha256()
    pickler = _ValuePickler(SimpleNamespace(write=digest.update), protocol=5)
    pickler.fast = True  # Without a memo, it does not matter which equal parts are one object.
    try:
        pickler.dump(content)
    except (pickle.PicklingError, TypeError, ValueError, AttributeError, RecursionError):
        return uuid.uuid4().hex
    return digest.hexdigest()[:32]


class _ValuePickler(cloudpickle.Pickler):  # type: ignore[misc]
    """Writes what decides an object's behavior, and not its caches or its layout in memory."""

    def persistent_id(self, obj: object) -> object:
        if type(obj) is np.ndarray:
            values = obj.tolist() if obj.dtype.hasobject else obj.tobytes()
            return ["array", obj.dtype, obj.shape, values]
        if type(obj) in (set, frozenset):
            return ["set", sorted(map(fingerprint, obj))]  # type: ignore[call-overload]
        if isinstance(obj, FunctionType) and "<" in obj.__qualname__:
            cells = [cell.cell_contents for cell in obj.__closure__ or ()]
            used = {
                n: obj.__globals__[n] for n in global_names(obj.__code__) if n in obj.__globals__
            }
            return ["closure", obj.__code__, obj.__defaults__, obj.__kwdefaults__, cells, used]
        cls: type = type(obj)
        if cached := _cached_names(cls):
            state = {name: value for name, value in vars(obj).items() if name not in cached}
            return ["instance", cls, state]
        return None


def global_names(code: CodeType) -> list[str]:
    """The global names that a function, or one inside it, may read."""
    inner = [global_names(each) for each in code.co_consts if isinstance(each, CodeType)]
    return sorted(set(code.co_names).union(*inner))


@cache
def _cached_names(cls: type) -> frozenset[str]:
    """The cached properties of a class of ours."""
    if not str(cls.__module__).startswith("xbayes."):
        return frozenset()
    members = (item for base in cls.__mro__ for item in vars(base).items())
    return frozenset(name for name, member in members if isinstance(member, cached_property))
