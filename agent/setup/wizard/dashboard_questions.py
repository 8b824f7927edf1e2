"""Home Assistant: its address and token, and the meters of its Energy dashboard."""

from collections.abc import Iterator
from contextlib import contextmanager

from agent.config import Config
from agent.config.model import HomeAssistantSettings
from agent.setup.wizard.config_writer import ConfigDraft, Table
from agent.setup.wizard.prompts import Questions, checked, say
from drivers.home_assistant.connection import HomeAssistantConnection, HomeAssistantError
from drivers.home_assistant.login import is_entity_id
from drivers.model.errors import MeterError
from drivers.sources.home_assistant.dashboard import DashboardProposal, propose_meters
from drivers.sources.identify import HOME_ASSISTANT

USUAL_URL = "http://homeassistant.local:8123"
_ENTITY_QUESTIONS = {
    "power": "The sensors of power, negative on export",
    "import": "The sensors of energy imported",
    "export": "The sensors of energy exported",
}


@contextmanager
def connection_to(config: Config) -> Iterator[HomeAssistantConnection]:
    login = config.home_assistant_login()
    assert login
    try:
        with HomeAssistantConnection(login) as connection:
            yield connection
    except HomeAssistantError as error:
        raise MeterError(str(error)) from None


def dashboard_of(config: Config) -> DashboardProposal:
    with connection_to(config) as connection:
        return propose_meters(connection)


def ask_for_login(questions: Questions, draft: ConfigDraft, url: str | None = None) -> None:
    """Add the table `home_assistant`, unless the draft has it."""
    if "home_assistant" in draft.tables:
        return
    url = url or questions.ask("home_assistant", "Home Assistant's address", _address, USUAL_URL)
    token = questions.secret("token_file", "A long-lived access token, from the Security tab of your profile")
    if not token:
        raise ValueError("Home Assistant needs a long-lived access token, in --token-file")
    draft.tables["home_assistant"] = {"url": url}
    draft.keep_secret("home_assistant", token, kind="token")


def entities_table(questions: Questions, draft: ConfigDraft, is_grid: bool) -> Table:
    """The dashboard's grid is proposed for the main meter. Any other meter's entities are asked for."""
    if is_grid:
        with draft.trial() as config:
            dashboard = dashboard_of(config)
        for note in dashboard.notes:
            say(note)
        if dashboard.grid:
            say("The Energy dashboard has this grid meter:")
            for role, ids in dashboard.grid.entities.items():
                say(f"  {role:<8}{', '.join(ids)}")
            if questions.confirm("Use it", default=True):
                return {"profile": HOME_ASSISTANT, "entities": dashboard.grid.entities}
    if not questions.interactive:
        raise ValueError("no entities can be proposed, so run init at a terminal, where it asks for them")
    while True:
        entities = {
            role: answer
            for role, question in _ENTITY_QUESTIONS.items()
            if (answer := questions.ask_if_any(role, f"{question} (Enter for none)", _entity_list))
        }
        if "power" in entities or "import" in entities:
            return {"profile": HOME_ASSISTANT, "entities": entities}
        say("  a meter needs power or imported energy")


def _address(text: str) -> str:
    """A bare host is taken to have the usual port."""
    if "://" not in text:
        text = f"http://{text}" if ":" in text else f"http://{text.rstrip('/')}:8123"
    url: str = checked(HomeAssistantSettings, "url", text, token_file="any")
    return url


def _entity_list(text: str) -> list[str]:
    entities = text.replace(",", " ").split()
    if not all(map(is_entity_id, entities)):
        raise ValueError("give ids such as sensor.grid_power, with commas between them")
    return entities
