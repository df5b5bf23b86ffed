"""An analysis plan as all parties read it. Nothing here needs the `stats` extra, or sees a row."""
