"""How code runs: staging, caches, the interpreter, one kernel, fusion and meshes."""
