from drivers.modbus.pause import Pause


def ask(pause, deaf_seconds, requests):
    """Returns how many of that many requests, each straight after a reply, are lost."""
    losses = 0
    for _ in range(requests):
        lost = pause.seconds < deaf_seconds
        (pause.lost if lost else pause.answered)(pause.seconds)
        losses += lost
    return losses


def test_single_losses_teach_nothing():
    pause = Pause()
    for _ in range(20):
        pause.lost(0)
        pause.answered(0)
    assert pause.seconds == 0


def test_a_request_after_a_long_silence_is_no_evidence():
    pause = Pause()
    for _ in range(5):
        pause.lost(0.9)
    assert pause.seconds == 0
    for _ in range(2):
        pause.lost(0)
        pause.answered(0.9)
    assert pause.seconds > 0


def test_the_pause_is_bounded_and_goes_once_it_is_not_needed():
    pause = Pause()
    ask(pause, 100, 30)
    assert pause.seconds == 0.6
    ask(pause, 0, 300)
    assert pause.seconds == 0


def test_a_device_that_needs_its_pause_seldom_loses_a_request():
    pause = Pause()
    assert ask(pause, 0.04, 100_000) < 15
    assert 0.04 <= pause.seconds < 0.1
