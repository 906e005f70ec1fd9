"""The steps that a user can replace: their code, how they are called and checked, and what they are given."""
