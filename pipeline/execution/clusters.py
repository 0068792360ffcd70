"""Wait for a cluster's tasks, for as long as it has workers that can do them."""

from __future__ import annotations

import pkgutil
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

from planktide.errors import RunError
from planktide.version import __version__

if TYPE_CHECKING:  # slow to import, and threads have no use for it
    from distributed import Client, Future

PATIENCE = 120.0  # seconds, for which a cluster that has lost every worker may go without one
_LOOK_EVERY = 0.5  # seconds


def check_versions(client: Client, checked: set[str]) -> None:
    """Of the workers that are not yet `checked`, by a function that they have even if they lack planktide."""
    if not (joined := set(client.nthreads()) - checked):
        return
    found = client.run(pkgutil.resolve_name, "planktide:__version__", workers=list(joined), on_error="return")
    for address, version in found.items():
        if version != __version__ and isinstance(version, str | ImportError):
            has = f"planktide {version}" if isinstance(version, str) else "no planktide"
            raise RunError(f"The worker at {address} has {has}. Install {__version__} on every worker, as here.")
    checked |= joined


def wait_for_a_worker(client: Client) -> None:
    """For a run that has begun. Before that, a queue may take any time to start one."""
    try:
        client.wait_for_workers(1, timeout=PATIENCE)
    except TimeoutError:
        raise RunError(
            f"The cluster has lost every worker, and none has come back in {PATIENCE:g} s. Start some, then run the "
            "same command again to finish."
        ) from None


def wait_for(
    client: Client, futures: Sequence[Future[Any]], checked: set[str], advance: Callable[[int], object] | None = None
) -> None:
    """Tells `advance` how many more are done. `checked` gathers the workers whose version is known to be right."""
    from distributed import wait

    while futures:
        try:
            with client.as_current():
                wait(futures, timeout=_LOOK_EVERY)
        except TimeoutError:
            if checked:
                wait_for_a_worker(client)
        check_versions(client, checked)
        are_done = [future.done() for future in futures]
        for future, is_done in zip(futures, are_done, strict=True):
            if is_done and future.status != "finished":
                future.result()
        if advance:
            advance(sum(are_done))
        futures = [future for future, is_done in zip(futures, are_done, strict=True) if not is_done]
