"""What `agent.control` once offered."""

from agent.control.actuator import LoadActuator


def wait_for_restores(switchboard: LoadActuator, seconds: float) -> None:
    switchboard.wait_for_restores(seconds)
