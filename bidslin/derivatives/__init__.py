"""Output names, sidecars, atomic writes, and reading results back."""

# Of the folder's layout and its records. A change needs a folder in tests/released. Keys that are
# only added leave it as it is; `migration` supplies them to older records.
FORMAT_VERSION = 2
