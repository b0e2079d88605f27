"""Means of testing the stages of `auto` one at a time."""

import dataclasses

from tsfm_calib.correctors.auto import Auto


def variant(**stages):
    """`auto`, with these stages in place of its own."""
    return type("Variant", (Auto,), {"stages": dataclasses.replace(Auto.stages, **stages)})
