"""Programmes, budgets and regions: the best use of the money in a fitted country."""
