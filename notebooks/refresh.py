"""Settings that renew the notebooks' stored outputs, with no timings and no split streams.

Run ``jupyter nbconvert --config notebooks/refresh.py notebooks/*.ipynb``.
"""

from nbconvert.preprocessors import ClearMetadataPreprocessor, ExecutePreprocessor


class Execute(ExecutePreprocessor):
    # No option sets this. nbconvert's --coalesce-streams acts before the notebook runs.
    coalesce_streams = True
    record_timing = False


c = get_config()  # noqa: F821
c.NbConvertApp.export_format = "notebook"
c.NbConvertApp.use_output_suffix = False
c.FilesWriter.build_directory = ""  # In place.
c.NotebookExporter.preprocessors = [Execute, ClearMetadataPreprocessor]
c.ClearMetadataPreprocessor.clear_cell_metadata = False
c.ClearMetadataPreprocessor.preserve_nb_metadata_mask = {"kernelspec", ("language_info", "name")}
