"""Which topics a monitor sends its values on."""

import re
from typing import NamedTuple

from drivers.model.errors import ProfileError
from drivers.sources.monitors.profile import MonitorMqtt, is_exact_topic
from drivers.sources.monitors.values import ValuePlace


class TopicContent(NamedTuple):
    places: list[ValuePlace]
    key: str = ""
    """The member of the device's JSON that its message is, if it is one."""
    is_whole: bool = False


def topic_contents(mqtt: MonitorMqtt, places: list[ValuePlace]) -> dict[str, TopicContent]:
    """By what follows the base topic."""
    contents: dict[str, TopicContent] = {}
    for place in places:
        if place.point.topic is not None:
            ending, key = place.filled(place.point.topic), ""
        elif mqtt.key_topic:
            key = place.path.partition(".")[0]
            ending = mqtt.key_topic.replace("*", key)
        else:
            continue
        if not is_exact_topic(ending):
            raise ProfileError(f"the profile's {place.path!r} cannot be part of a topic")
        contents.setdefault(ending, TopicContent([], key)).places.append(place)
    if mqtt.topic is not None or not contents:
        contents[mqtt.topic or ""] = TopicContent(places, is_whole=True)
    return contents


def base_topic(typed: str, mqtt: MonitorMqtt, contents: dict[str, TopicContent], has_channels: bool) -> str:
    """The device's base topic, from that itself, the device's name alone, or one of its full topics."""
    topic = typed.strip().removesuffix("/#").rstrip("/")
    if not topic or not is_exact_topic(topic):
        raise ProfileError("topic must be the device's own topic, with no + or #")
    for ending in sorted(filter(None, contents), key=len, reverse=True):
        if not topic.endswith(f"/{ending}"):
            continue
        base = topic.removesuffix(f"/{ending}")
        channel, *others = {place.channel for place in contents[ending].places}
        if channel is not None and not others and not has_channels:
            raise ProfileError(
                f'that topic is of one channel: give topic = "{base}", and for that channel alone '
                f"channels = [{channel}]"
            )
        return base
    if mqtt.key_topic and re.search("/" + re.escape(mqtt.key_topic).replace(r"\*", "[^/]+") + "$", topic):
        raise ProfileError(
            "that topic is of a value that the profile does not read: give the device's base topic, "
            "and name the value in a profile of your own"
        )
    return f"{mqtt.prefix}/{topic}" if mqtt.prefix and "/" not in topic else topic


def joined(base: str, ending: str) -> str:
    return f"{base}/{ending}" if ending else base
