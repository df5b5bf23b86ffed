"""Running a whole study on one machine, and acting out faults. No deployed party needs it."""
