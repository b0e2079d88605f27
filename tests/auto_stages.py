"""Means of testing the stages of `auto` one at a time."""

import dataclasses

import numpy as np

from tsfm_calib import calibrate
from tsfm_calib.correctors.auto import Auto
from tsfm_calib.correctors.auto.blocks import Block, Timeline
from tsfm_calib.correctors.auto.evidence import Weights
from tsfm_calib.correctors.auto.examples import Examples, Sampling
from tsfm_calib.correctors.auto.outcomes import recall_past
from tsfm_calib.correctors.base import publish_each


def variant(**stages):
    """`auto`, with these stages in place of its own."""
    return type("Variant", (Auto,), {"stages": dataclasses.replace(Auto.stages, **stages)})


def block_of(log, method=Auto, **options):
    """A whole log as one block, which no stage has seen. All its rows count as calibrated."""
    blocks = []

    class Idle(method):
        def run(self, schedule):
            timeline = Timeline(schedule)
            blocks.append(Block(self, schedule, timeline, 0, timeline.end, self.memo))
            schedule.rows.issued[:] = schedule.rows.quantiles
            publish_each(schedule.rows, schedule.issue)

    calibrate(log, method=Idle, floor=False, **options)
    [block] = blocks
    return block


def full_weights(block):
    """Every outcome counts as one, in each step group."""
    learned = block.learned
    return Weights(1 / learned.spread(learned.count), np.ones(len(learned)), np.ones(len(learned.times.key)))


def all_examples(block):
    return Examples(block, Sampling(first=10**9), full_weights(block), np.zeros(len(block.issued.first)))


def past_of(block):
    issued = block.issued
    return recall_past(block.streams("outcomes").series, block.ds, block.y, issued.events, issued.ds, dated=True)


def errors_ahead(block):
    """The standardized errors of the issued rows, which no stage may read."""
    return block.issued.standardized(block.rows.y[block.issued.index])
