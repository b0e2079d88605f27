# ruff: noqa
GROUP_VALUES = 0
