"""Reading and writing models, and the one reader of users' tables."""
