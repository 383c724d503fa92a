"""The non-iterative methods, on a compressed core with slices along axis 0.

``lifting`` is built on ``checks``, ``symmetric``, ``spectral``, ``diagonalisation`` and
``splitting``. Built on it are ``replacements``, ``algorithms`` and ``linear``, which ``routes``
chooses among for the solvers, and ``conditions``, for ``diagnose``.
"""
