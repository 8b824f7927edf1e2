"""The daemon's sentences in a customer's words."""


def plain(text: str) -> str:
    return text.replace("`", "")
