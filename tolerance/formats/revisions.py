"""The revisions of the rules by which a problem is read.

A stored run's tables name the parameters and the specifications. So a rule that changes those gets
a revision, and a run is read by the revision that its manifest names.
"""

FIRST_REVISION = 1  # of a run whose manifest names none
DRAWS_AT_EACH_USE = 2  # a random .param is drawn anew at each use
NAMED_BY_MEAS = 3  # an unnamed specification of a .meas line has that line's name
NETLIST_DIELECTRICS = 4  # a capacitor written like 100nF/X7R changes over temperature
LATEST_REVISION = 4
