"""From records to inputs: `sojourn fit`, and what fitted inputs mean for an answer."""

from experiments.fits.inputs import with_fitted_inputs
from experiments.fits.resampling import bootstrap
from experiments.fits.subcommand import command

__all__ = ["bootstrap", "command", "with_fitted_inputs"]
