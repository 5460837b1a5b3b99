"""Reading and writing models, and the one reader of users' tables."""

from mdp.files.archive import load, save
from mdp.files.formats import read, write

__all__ = ["load", "read", "save", "write"]
