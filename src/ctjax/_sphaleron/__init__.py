"""The electroweak sphaleron in a model's own potential, whose energy sets the washout of baryons.

1. `isospin` finds which of the model's fields are doublets of SU(2), and the gauge coupling.
2. `energy` writes the energy of a spherical configuration on the bounce's radial mesh.
3. `relaxation` minimises that from one start, and `estimate` measures the error of the result.
4. `solver` finds the vacuum, tries several starts, and refines the mesh.
5. `derivatives` gives the result its derivatives, and `api` checks the input.
"""
