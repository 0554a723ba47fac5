"""Carries the registration to Dask's workers, which import RASCIL afresh."""

import contextlib
import functools
import logging
from collections.abc import Callable
from typing import Any

import dask
from distributed import Client, WorkerPlugin, get_worker

_NAME = "rascil-hvox"
_INITIALIZER = "multiprocessing.initializer"  # Of dask.compute(scheduler="processes").


class Registration(WorkerPlugin):
    """The scheduler keeps it, and has each worker that joins run it before its first task."""

    def __init__(self, action: Callable[[], None]) -> None:
        self.action = action

    def setup(self, worker: Any) -> None:
        try:
            self.action()
        except Exception:
            # Dask would keep a joining worker (no heartbeat yet), which would then run ng in hvox's place.
            if not worker.periodic_callbacks["heartbeat"].is_running():
                logging.getLogger("distributed.worker").exception("Closing: rascil_hvox cannot register on this worker")
                worker.loop.add_callback(worker.close)
            raise


def _send(client: Any, action: Callable[[], None]) -> Any:
    register = getattr(client, "register_plugin", None) or client.register_worker_plugin
    return register(Registration(action), name=_NAME)


def _in_worker() -> bool:
    with contextlib.suppress(ValueError):
        return get_worker() is not None
    return False


def _on_running_clients(call: Callable[[Any], Any]) -> None:
    for client in [] if _in_worker() else list(Client._instances):
        if client.status != "running":
            continue
        if client.asynchronous:
            client.loop.add_callback(call, client)
        else:
            call(client)


def send_to_running_clients(action: Callable[[], None]) -> None:
    _on_running_clients(lambda client: _send(client, action))


def withdraw_from_running_clients(undo: Callable[[], None]) -> None:
    """Run `undo` on their workers, and leave nothing with their schedulers."""

    async def withdraw(client: Any) -> None:
        await _send(client, undo)
        await client.unregister_worker_plugin(_NAME)

    _on_running_clients(lambda client: client.sync(withdraw, client))


def send_to_future_clients(action: Callable[[], None]) -> Callable[[], None]:
    """Returns what undoes it."""
    start, initializer = Client._start, dask.config.get(_INITIALIZER, None)

    @functools.wraps(start)
    async def start_and_send(client: Any, *args: Any, **kwargs: Any) -> Any:
        result = await start(client, *args, **kwargs)
        await _send(client, action)
        return result

    Client._start = start_and_send
    dask.config.set({_INITIALIZER: functools.partial(_run_all, initializer, action)})

    def undo() -> None:
        Client._start = start
        dask.config.set({_INITIALIZER: initializer})

    return undo


def _run_all(*actions: Callable[[], None] | None) -> None:
    for action in filter(None, actions):
        action()
