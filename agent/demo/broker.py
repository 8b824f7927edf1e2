"""An MQTT broker inside the process, on loopback, so that the demo needs only Python."""

import asyncio
import logging
import threading
from collections.abc import Iterator
from concurrent.futures import Future
from contextlib import contextmanager


@contextmanager
def embedded_broker(port: int) -> Iterator[None]:
    try:
        from amqtt.broker import Broker
    except ImportError:
        raise ValueError("the demo needs its extra: run `make demo`, or pip install '.[demo]'") from None
    for noisy in ("amqtt", "transitions", "asyncio"):
        logging.getLogger(noisy).setLevel(logging.CRITICAL)
    settings = {
        "listeners": {"default": {"type": "tcp", "bind": f"127.0.0.1:{port}"}},
        "plugins": {"amqtt.plugins.authentication.AnonymousAuthPlugin": {"allow_anonymous": True}},
    }
    started: Future[None] = Future()
    stop = threading.Event()

    async def serve() -> None:
        try:
            broker = Broker(settings)
            await broker.start()
        except Exception as error:
            started.set_exception(ValueError(f"the demo's broker cannot listen on port {port}: {error}"))
            return
        started.set_result(None)
        while not stop.is_set():
            await asyncio.sleep(0.1)
        await broker.shutdown()

    thread = threading.Thread(target=lambda: asyncio.run(serve()), name="broker", daemon=True)
    thread.start()
    started.result()
    try:
        yield
    finally:
        stop.set()
        thread.join(2)
