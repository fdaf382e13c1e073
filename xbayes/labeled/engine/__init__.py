"""Running kernels over samples, at once or in a dask graph."""

import sys

from xbayes.core import errors


def _warn_at_client(message: str, category: type[Warning]) -> bool:
    """On a worker of a cluster, pass a warning to the client, where the user sees it."""
    distributed = sys.modules.get("distributed")
    if distributed is None:
        return False
    try:
        distributed.get_worker()
    except ValueError:
        return False
    distributed.warn(message, category)
    return True


errors.WARNING_RELAYS.append(_warn_at_client)
