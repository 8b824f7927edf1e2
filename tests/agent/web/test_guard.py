"""Who may look and who may act."""


def test_a_browser_logs_in_and_out(visited):
    site = visited()
    assert "15.40¢" in site.words("price")
    assert "Log in Password" in site.post("/logout").words()
    assert "Log in Password" in site.words()
