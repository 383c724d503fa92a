"""PARAFAC2. ``_paratuck2`` reads alike."""
