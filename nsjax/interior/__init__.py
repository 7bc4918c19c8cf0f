"""Methods that use the structure: the interior point, the finish, and derivatives."""
