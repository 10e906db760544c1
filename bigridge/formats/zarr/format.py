"""Recognise Zarr's stores and objects. Zarr is loaded only to open one."""

from pathlib import Path
from typing import Any

from bigridge.files import ZARR_MARKERS, is_zarr_folder
from bigridge.formats.annotated import AnnotatedTable
from bigridge.formats.format import Context, LocalFile, packages_of
from bigridge.formats.tree import Tree, TreeFormat
from bigridge.storage.locations import Location, split_at_suffix, split_query

_OTHER_FORMATS = (
    "csv|tsv|txt|gz|bz2|xz|zst|zip|parquet|pq|feather|arrow|npy|npz|mtx|svm|libsvm|json|jsonl|"
    "bed|bim|fam|pgen|bgen|vcf|bcf|xls|xlsx|ods|dta|sav|sas7bdat|rds|rdata|pkl"
)


class Zarr(TreeFormat):
    def in_file(self, file: LocalFile) -> list[Location]:
        is_zipped_store = any(member.endswith(ZARR_MARKERS) for member in file.members or ())
        return file.as_container() if is_zipped_store else []

    def in_folder(self, folder: Path, inner: str) -> list[Location]:
        if not is_zarr_folder(folder):
            return []
        root = folder
        while is_zarr_folder(root.parent) and root.parent != root:
            root = root.parent
        return [Location(str(root), "/".join((*folder.relative_to(root).parts, inner)).strip("/"))]

    def in_url(self, url: str) -> list[Location]:
        """Any URL that no earlier format claims, unless it is named as a file of another."""
        if found := split_at_suffix(url, "zarr|vcz"):
            return found
        is_other = "::" not in url and split_at_suffix(url, _OTHER_FORMATS)  # "::" may unzip it
        return [] if is_other else [Location("".join(split_query(url)))]

    def tree(self, container: str) -> Tree:
        from bigridge.formats.zarr.store import ZarrTree

        return ZarrTree(container)

    def holds(self, data: object) -> bool:
        return "zarr" in packages_of(data)

    def wrap(self, data: Any, context: Context) -> AnnotatedTable:
        from bigridge.formats.zarr.store import open_object

        return AnnotatedTable.of(open_object(data, context))
