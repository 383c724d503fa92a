"""ParaTuck-2, with shared weights and DEDICOM as its tied cases. ``_parafac2`` reads alike."""
