"""Putting the settings that a paper bill gave into the config: tried first, then whole or not at all."""

import os
import shutil
import tempfile
import tomllib
from pathlib import Path
from typing import Any

from agent.config import Config, load_config
from agent.setup.wizard.toml_editor import Place, TomlFile
from tariffs.analysis.paper_bill import PaperBill, Reconciliation
from tariffs.analysis.reconcile import reconcile
from tariffs.model.account_settings import Adjustment
from tariffs.model.intervals import Usage
from tariffs.model.market import Market
from tariffs.model.toml_text import toml_item

_FITTED_KEYS = {"read_dates", "past_peaks", "contract_capacity", "adjustments"}


class ConfigEdit:
    """This is the config with an account's new settings, which `save` puts in the old one's place."""

    def __init__(self, path: Path, account: str, settings: dict[str, Any]) -> None:
        # Under sudo the settings come from the process that read the ledger, which has no say in other keys.
        if others := settings.keys() - _FITTED_KEYS:
            raise ValueError(f"a paper bill does not set {', '.join(sorted(others))}")
        self.path = path
        self.changes: list[str] = []
        self._old = path.read_bytes()
        self._file = TomlFile(self._old)
        for key, value in settings.items():
            if key == "adjustments":
                for entry in value:
                    self._set_entry(("accounts", account, key), entry)
            else:
                self._set(("accounts", account, key), value, key)
        self.data = self._file.to_bytes()

    def _find(self, place: Place) -> tuple[Place, Any]:
        """Return the place as the file spells it, since keys may be in any case, and its value or None."""
        value: Any = tomllib.loads(self._file.text)
        spelled = []
        for step in place:
            if isinstance(step, str) and step not in value:
                step = next((key for key in value if key.lower() == step), step)
            spelled.append(step)
            value = value[step] if isinstance(step, int) else value.get(step)
        return tuple(spelled), value

    def _set(self, place: Place, value: Any, name: str) -> None:
        place, old = self._find(place)
        if isinstance(old, dict):
            for key, item in value.items():
                self._set((*place, key), item, f"{name} of {key}")
            return
        new_text = toml_item(value).as_string()
        old_text = None if old is None else toml_item(old).as_string()
        if new_text != old_text:
            self._file.put(place, value)
            self.changes.append(f"{name} = {new_text}" + (f" (it was {old_text})" if old_text else ""))

    def _set_entry(self, place: Place, entry: dict[str, Any]) -> None:
        """An entry of the same month takes the new values, and keeps its others, such as an export price."""
        place, entries = self._find(place)
        month = entry["from"]
        values = {key: value for key, value in entry.items() if key != "from"}
        months = [_month_of(each) for each in entries or []]
        if month in months:
            last = max(position for position, each in enumerate(months) if each == month)
            for key, value in values.items():
                self._set((*place, last, key), value, f"from {month}, {key}")
        else:
            self._file.put((*place, len(months)), entry)
            self.changes += [f"from {month}, {key} = {toml_item(values[key]).as_string()}" for key in values]

    def loaded(self) -> Config:
        with tempfile.TemporaryDirectory(prefix="meter-agent-") as folder:
            trial = Path(folder, self.path.name)
            trial.write_bytes(self.data)
            return load_config(trial).located(self.path)

    def save(self) -> None:
        """A link stays a link: the file that it leads to is replaced, by one of the same owner and mode."""
        target = self.path.resolve()
        if not (os.access(target, os.W_OK) and os.access(target.parent, os.W_OK)):
            raise ValueError(f"{target} or its folder cannot be written by this user, so nothing was written")
        old = target.stat()
        descriptor, name = tempfile.mkstemp(prefix=f".{target.name}-", dir=target.parent)
        try:
            with os.fdopen(descriptor, "wb") as staged:
                try:
                    os.fchown(descriptor, old.st_uid, old.st_gid)
                except PermissionError:
                    raise ValueError(f"{target} would lose its owner, so nothing was written") from None
                shutil.copystat(target, name)
                staged.write(self.data)
                staged.flush()
                os.fsync(descriptor)
            if target.read_bytes() != self._old:
                raise ValueError(f"{target} was changed meanwhile, so nothing was written")
            Path(name).replace(target)
        finally:
            Path(name).unlink(missing_ok=True)


def _month_of(entry: dict[str, Any]) -> str:
    return Adjustment.model_validate({key.lower(): value for key, value in entry.items()}).start


def checked_edit(
    config: Config, account: str, found: Reconciliation, paper: PaperBill, usage: Usage | None, market: Market
) -> ConfigEdit:
    """Return the edit once it is known to load, and to give the paper's total. Nothing is saved yet."""
    if not found.closed:
        raise ValueError("the bills differ in a way that no setting explains, so nothing was written")
    if found.doubts:
        raise ValueError(f"nothing was written. {found.doubts[0]}")
    edit = ConfigEdit(config.path, account, found.settings)
    again = reconcile(edit.loaded().accounts[account], config.base_dir, paper, usage, market)
    if again.settings or not again.closed:
        raise ValueError("the edited config would not give the paper's total, so nothing was written")
    return edit
