"""`trimarkov reproduce`: the experiments of N. Abbassi's thesis (Télécom SudParis, 2012).

docs/reproduction.md gives the outcome, and what is assumed where the thesis omits a value.
"""
