"""A finite model of your own, from a table or a Storm or PRISM file, with optional constraints."""

from experiments.model_files import Spec, simulate, solve

__all__ = ["Spec", "simulate", "solve"]
