"""A MONAI Deploy app: DICOM CT in, derived CT in another kernel out.

python app.py -i INPUT -o OUTPUT --options '{"to": "B70"}'
"""

import argparse
import json
from pathlib import Path

from monai.deploy.conditions import CountCondition
from monai.deploy.core import Application
from monai.deploy.operators.dicom_data_loader_operator import DICOMDataLoaderOperator
from monai.deploy.operators.dicom_series_selector_operator import DICOMSeriesSelectorOperator

from monai_blurct.deploy.operators import DerivedCTWriterOperator, RestorationOperator

RULES = {"selections": [{"name": "CT", "conditions": {"Modality": "(?i)CT", "ImageType": ["ORIGINAL", "AXIAL"]}}]}


class RestorationApp(Application):
    def compose(self) -> None:
        parser = argparse.ArgumentParser(add_help=False, allow_abbrev=False)
        parser.add_argument("--bundle", default="ct_kernel_synthesis")
        parser.add_argument("--options", type=json.loads, default={"to": "soft"})
        own, rest = parser.parse_known_args(self.argv[1:])
        context = Application.init_app_context([self.argv[0], *rest])

        load = DICOMDataLoaderOperator(
            self, CountCondition(self, 1), input_folder=Path(context.input_path), name="load"
        )
        select = DICOMSeriesSelectorOperator(self, rules=json.dumps(RULES), all_matched=True, name="select")
        restore = RestorationOperator(self, bundle=own.bundle, options=own.options, name="restore")
        write = DerivedCTWriterOperator(self, output_folder=context.output_path, name="write")
        self.add_flow(load, select, {("dicom_study_list", "dicom_study_list")})
        self.add_flow(select, restore, {("study_selected_series_list", "study_selected_series_list")})
        self.add_flow(restore, write, {("scans", "scans")})


if __name__ == "__main__":
    RestorationApp().run()
