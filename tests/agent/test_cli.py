import argparse
import re
import shlex

import pytest

from agent.cli import COMMANDS, EXAMPLES, parse, parser_for


def verbs_of(parser):
    return next(
        (each.choices for each in parser._actions if isinstance(each, argparse._SubParsersAction)), {}
    )


def parsers_of(command):
    parser = verbs_of(parser_for(command))[command]
    return [parser, *verbs_of(parser).values()]


@pytest.mark.parametrize("command", COMMANDS)
def test_every_help_has_whole_examples_and_every_flag_its_own_words(command, monkeypatch):
    monkeypatch.setenv("COLUMNS", "40")
    for parser in parsers_of(command):
        shown = [line.strip() for line in parser.format_help().partition("\nExamples:\n")[2].splitlines()]
        assert 1 <= len(shown) <= 2, parser.prog
        assert all(line in EXAMPLES and line.startswith(parser.prog) for line in shown)
        flags = [each for each in parser._actions if not isinstance(each, argparse._SubParsersAction)]
        for flag in flags:
            assert len((flag.help or "").split()) >= 3, (parser.prog, flag.dest)
            assert not re.search("likewise|ditto|as above|^default", flag.help), (parser.prog, flag.dest)
        assert len({flag.help for flag in flags}) == len(flags), parser.prog


@pytest.mark.parametrize("example", EXAMPLES)
def test_every_example_parses_and_is_shown(example):
    args = parse(shlex.split(example)[1:])
    assert any(f"  {example}\n" in parser.format_help() for parser in parsers_of(args.command))


def test_the_first_help_lists_each_command_once_under_what_it_is_for(cli):
    text = cli("--help").out
    assert sorted(re.findall(r"(?m)^    ([a-z-]+)  ", text)) == sorted(COMMANDS)
    assert re.search(r"Correct a bill:\n    reconcile .*\n    mark ", text)
    assert "Examples:\n  meter-agent demo\n" in text
