"""The sections that a result may have. Every subclass of `ResultSection` in this package is one."""
