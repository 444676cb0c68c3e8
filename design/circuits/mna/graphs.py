"""Components, matchings and orderings of graphs, each given as lists of its vertices' neighbours.

SciPy has these too, but importing them takes longer than the whole check of a small circuit.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Iterable, Sequence

Neighbours = Sequence[Sequence[int]]


def connected_components(size: int, edges: Iterable[tuple[int, int]]) -> list[list[int]]:
    """Return the connected components of a graph, each as a sorted list of vertex numbers.

    The graph has `size` vertices and the undirected `edges`.
    """
    neighbours: list[list[int]] = [[] for _ in range(size)]
    for a, b in edges:
        neighbours[a].append(b)
        neighbours[b].append(a)
    return [sorted(tree) for tree in _depth_first_trees(neighbours, range(size))]


def strong_components(successors: Neighbours) -> list[list[int]]:
    """Return a directed graph's strongly connected components, by Kosaraju's method.

    Each component is a sorted list of vertices, and comes after every component that it has a path
    to.
    """
    predecessors: list[list[int]] = [[] for _ in successors]
    for vertex, targets in enumerate(successors):
        for target in targets:
            predecessors[target].append(vertex)
    trees = _depth_first_trees(predecessors, range(len(successors)))
    finished = [vertex for tree in trees for vertex in tree]
    return [sorted(tree) for tree in _depth_first_trees(successors, reversed(finished))]


def reverse_cuthill_mckee(neighbours: Neighbours) -> list[int]:
    """Return an undirected graph's vertices in an order that keeps neighbours close together.

    A sparse matrix whose rows and columns are in this order has a narrow band. It is the reverse of
    a breadth-first search that takes the vertices with the fewest neighbours first.
    """

    def by_degree(vertices: Iterable[int]) -> list[int]:
        return sorted(vertices, key=lambda vertex: len(neighbours[vertex]))

    order: dict[int, None] = {}
    for root in by_degree(range(len(neighbours))):
        waiting = deque([root])
        while waiting:
            vertex = waiting.popleft()
            if vertex not in order:
                order[vertex] = None
                waiting.extend(by_degree(neighbours[vertex]))
    return list(reversed(order))


def perfect_matching(columns_by_row: Neighbours) -> list[int]:
    """Return a distinct column for each row of a sparse square matrix, from its nonzeros.

    `columns_by_row` lists the columns in which each row has an entry. Raises ValueError if there is
    no such matching, which means that the matrix is structurally singular.
    """
    column_of = [-1] * len(columns_by_row)
    row_of = [-1] * len(columns_by_row)
    for start in range(len(columns_by_row)):
        column, reached_from = _find_augmenting_path(columns_by_row, row_of, start)
        while column >= 0:  # each row on the path takes the next column, and gives up its own
            row = reached_from[column]
            row_of[column] = row
            column_of[row], column = column, column_of[row]
    return column_of


def _find_augmenting_path(
    columns_by_row: Neighbours, row_by_column: list[int], start: int
) -> tuple[int, dict[int, int]]:
    """Search breadth first from the row `start` for an augmenting path of the matching.

    Returns the nearest unmatched column, and the row from which each column was reached.
    """
    reached_from: dict[int, int] = {}
    rows = deque([start])
    while rows:
        row = rows.popleft()
        for column in columns_by_row[row]:
            if column not in reached_from:
                reached_from[column] = row
                if row_by_column[column] < 0:
                    return column, reached_from
                rows.append(row_by_column[column])
    raise ValueError("the circuit's equations have no single solution")


def _depth_first_trees(neighbours: Neighbours, roots: Iterable[int]) -> list[list[int]]:
    """Return the trees of a depth-first search from `roots`, each as vertices in postorder.

    A root that an earlier tree has reached is skipped.
    """
    reached = set()
    trees = []
    for root in roots:
        if root in reached:
            continue
        reached.add(root)
        tree = []
        path = [(root, iter(neighbours[root]))]
        while path:
            onward = next((vertex for vertex in path[-1][1] if vertex not in reached), None)
            if onward is None:
                tree.append(path.pop()[0])
            else:
                reached.add(onward)
                path.append((onward, iter(neighbours[onward])))
        trees.append(tree)
    return trees
