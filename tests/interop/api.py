"""Home Assistant's own HTTP and WebSocket API, served on loopback.

It runs on the test's event loop, so a test must call anything that waits for it in another thread.
"""

import pytest
from aiohttp import web
from homeassistant.components.config import entity_registry
from homeassistant.setup import async_setup_component

from drivers.home_assistant.login import HomeAssistantLogin
from tests.needs import free_port


class ServedApi:
    def __init__(self, hass, token, folder):
        self.hass, self.port = hass, free_port()
        self.login = HomeAssistantLogin(f"http://127.0.0.1:{self.port}", token)
        (folder / "ha-token").write_text(token)
        self.table = f'[home_assistant]\nurl = "{self.login.url}"\ntoken_file = "ha-token"\n'
        """For a config in the test's `tmp_path`."""

    async def start(self):
        self._runner = web.AppRunner(self.hass.http.app, shutdown_timeout=0.1)
        await self._runner.setup()
        await web.TCPSite(self._runner, "127.0.0.1", self.port).start()

    async def stop(self):
        """Stop listening and drop every client, as a restart does."""
        if not self._runner.server:
            return
        for connection in self._runner.server.connections:
            connection.force_close()
        await self._runner.cleanup()


@pytest.fixture(name="api")
async def api_fixture(socket_enabled, recorder_mock, hass, hass_access_token, tmp_path):
    for component in ("api", "websocket_api", "energy"):
        assert await async_setup_component(hass, component, {})
    # The whole of the `config` integration would need the front end.
    entity_registry.async_setup(hass)
    api = ServedApi(hass, hass_access_token, tmp_path)
    await api.start()
    yield api
    await api.stop()
