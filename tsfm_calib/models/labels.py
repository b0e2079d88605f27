"""How a state records the models that made it, and whether a run has the same ones.

A label is a model's name and its settings, as in `chronos-2 context=512 horizon=7`. Those of several models are joined
by " + ". Weights in files add `digest=`, and from the hub `commit=`. Labels of earlier releases have neither.
"""

import re
from contextlib import suppress
from dataclasses import dataclass, replace

from tsfm_calib.core.messages import InputError, Option
from tsfm_calib.models.loading import MODELS

JOINT = " + "
OF_THE_WEIGHTS = "checkpoint", "commit", "digest"
FORMER_CONTEXT = 2048  # of a foundation model whose label has none: it was the default of them all


@dataclass(frozen=True)
class Label:
    name: str  # of an object that is known by its repr, the whole text: that may hold anything
    settings: dict[str, str]

    @classmethod
    def read(cls, text: str) -> "Label":
        name, *pairs = re.split(r" (?=\w+=)", text)
        if "(" in name:
            return cls(text, {})
        return cls(name, {key: value for key, _, value in (pair.partition("=") for pair in pairs)})

    def __str__(self) -> str:
        return " ".join([self.name, *(f"{key}={value}" for key, value in self.settings.items())])

    def without(self, *keys: str) -> "Label":
        return replace(self, settings={key: value for key, value in self.settings.items() if key not in keys})

    @property
    def checkpoint(self) -> str | None:
        """The hub id with no revision, or the last name of the folder."""
        return self.settings.get("checkpoint", "").partition("@")[0] or self.official

    @property
    def official(self) -> str | None:
        with suppress(InputError):  # it is no name in the registry
            return getattr(MODELS.find(self.name), "official", None)
        return None

    @property
    def context(self) -> int | None:
        return int(self.settings["context"]) if self.settings.get("context", "").isdigit() else None

    @property
    def pinned(self) -> str | None:
        """The checkpoint that gets these very weights from the hub."""
        return f"{self.checkpoint}@{self.settings['commit']}" if "commit" in self.settings else None

    def has_weights_of(self, other: "Label") -> bool:
        """By their digests or, where an earlier release has kept none, by what the checkpoints are called."""
        if "digest" in self.settings and "digest" in other.settings:
            return self.settings["digest"] == other.settings["digest"]
        return self.checkpoint == other.checkpoint

    def is_model_of(self, other: "Label") -> bool:
        def settings(label: Label) -> dict[str, str]:
            """The command spells False as false."""
            kept = label.without(*OF_THE_WEIGHTS).settings | {"context": str(label.context or FORMER_CONTEXT)}
            return {key: value.lower() if value in ("True", "False") else value for key, value in kept.items()}

        return self.name == other.name and settings(self) == settings(other) and self.has_weights_of(other)


def read_labels(text: str | None) -> list[Label]:
    return [Label.read(part) for part in text.split(JOINT)] if text else []


def continued(saved: str | None, wanted: str) -> str | None:
    """What a state of the models `saved` records once it has run with those `wanted`, or None if they are others.

    Models may join and leave while one stays. None comes back with other weights.
    """
    before = read_labels(saved)
    now = read_labels(wanted)
    joining = [label for label in now if not any(map(label.is_model_of, before))]
    if len(joining) == len(now) or _reweighted(before, now):
        return None
    # Today's label takes the place of the saved one, which may lack the digest.
    staying = [next(filter(label.is_model_of, now), label) for label in before]
    return JOINT.join(map(str, staying + joining))


def mismatch(saved: str | None, wanted: str) -> str:
    """Why a state does not go on with the models `wanted`, and what to do. It follows "The state was made with"."""
    for old, new in _reweighted(read_labels(saved), read_labels(wanted)):
        remedy = Option("checkpoint", old.pinned) if old.pinned else f"{Option('checkpoint')} the weights that made it"
        return f"other weights of {old.name} than are now in {new.checkpoint}. Give {remedy}, or name a new state file."
    return (
        f"the model {for_reader(saved) or None}, not {for_reader(wanted)}. "
        "Use the settings that made it, or name a new state file."
    )


def for_reader(text: str | None) -> str:
    """Labels for a reader, who has no use for hashes, nor for the name of the default checkpoint."""
    return JOINT.join(
        str(label.without(*OF_THE_WEIGHTS) if label.checkpoint == label.official else label.without("commit", "digest"))
        for label in read_labels(text)
    )


def _reweighted(before: list[Label], now: list[Label]) -> list[tuple[Label, Label]]:
    """Pairs of a model that has left, and one of its name that has come in its place with other weights."""
    left = [label for label in before if not any(map(label.is_model_of, now))]
    come = [label for label in now if not any(map(label.is_model_of, before))]
    pairs = ((old, new) for old in left for new in come if old.name == new.name and "digest" in old.settings)
    return [(old, new) for old, new in pairs if not old.has_weights_of(new)]
