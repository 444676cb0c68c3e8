"""The revisions of the rules by which a problem is read.

A stored run's tables have a column for each parameter. So a rule that changes which parameters a
problem has gets a revision, and a run is read by the revision that its manifest names.
"""

FIRST_REVISION = 1  # of a run whose manifest names none
DRAWS_AT_EACH_USE = 2  # a random .param is drawn anew at each use
LATEST_REVISION = 2
