"""A proof of the worst case over the whole tolerance box and band, by branch and bound.

`patches` covers the tolerance region, `obligations` states what is to be bounded, `frontier` halves
cells, and `prover` shares out the work. docs/proof.md has the argument.
"""
