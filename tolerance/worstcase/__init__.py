"""The inner problem: the worst outcomes and frequencies at one nominal point φ⁰.

    F(φ⁰) = max over limits j, frequencies ω and outcomes φ in the tolerance region of f_j(φ, ω)

Three searches solve it, and `methods` gives each limit to one of them: `analytic` for a model that
is cheap to evaluate, `blackbox` for one whose calls are the cost, and `tuning` for boards with
trimmers. `search` says what they have in common.
"""
