"""Carries the registration to Dask's workers, which import RASCIL afresh."""

import contextlib
import functools
import inspect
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
            heartbeat = getattr(worker, "periodic_callbacks", {}).get("heartbeat")
            if heartbeat is None or not heartbeat.is_running():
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


def _clients() -> list[Any]:
    """All of this process's; or, if Dask no longer keeps its private list of them, the default one."""
    if hasattr(Client, "_instances"):
        return list(Client._instances)
    with contextlib.suppress(ValueError):
        return [Client.current()]
    return []


def _on_running_clients(call: Callable[[Any], Any]) -> None:
    if _in_worker():
        return
    for client in _clients():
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


def _hook(action: Callable[[], None]) -> tuple[str, Any]:
    """A method of Client, and what replaces it. The private one also serves clients that are asynchronous."""
    name = "_start" if inspect.iscoroutinefunction(getattr(Client, "_start", None)) else "__init__"
    original = getattr(Client, name)

    async def start_and_send(client: Any, *args: Any, **kwargs: Any) -> Any:
        result = await original(client, *args, **kwargs)
        await _send(client, action)
        return result

    def construct_and_send(client: Any, *args: Any, **kwargs: Any) -> None:
        original(client, *args, **kwargs)
        if client.asynchronous:
            raise NotImplementedError("with this release of Dask, call register() after making an asynchronous Client")
        _send(client, action)

    return name, functools.wraps(original)(start_and_send if name == "_start" else construct_and_send)


def send_to_future_clients(action: Callable[[], None]) -> Callable[[], None]:
    """Have the workers of every later client, and Dask's process pools, run `action`. Returns what undoes it."""
    name, hook = _hook(action)
    original = getattr(Client, name)
    initializer = dask.config.get(_INITIALIZER, None)
    setattr(Client, name, hook)
    dask.config.set({_INITIALIZER: functools.partial(_run_all, initializer, action)})

    def undo() -> None:
        setattr(Client, name, original)
        dask.config.set({_INITIALIZER: initializer})

    return undo


def _run_all(*actions: Callable[[], None] | None) -> None:
    for action in filter(None, actions):
        action()
