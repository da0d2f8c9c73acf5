"""The filters of ITK, RTK and SimpleITK, as steps of a pipeline."""
