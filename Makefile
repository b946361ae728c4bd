PYTHON ?= python3
BIN := .venv/bin
DATA ?= ../shared/data

.PHONY: install demo test test-gpu test-deploy lint bench train-kernel train-motion train-source

install: .venv/installed

.venv/installed: pyproject.toml constraints.txt
	test -x $(BIN)/python || $(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet -c constraints.txt -e .
	touch $@

.venv/installed-dev: .venv/installed
	$(BIN)/python -m pip install --quiet -c constraints.txt -e ".[dev]"
	touch $@

demo: .venv/installed
	$(BIN)/blurct demo blurct-demo --overwrite

test: .venv/installed-dev
	BLURCT_DATA=$(DATA) OMP_NUM_THREADS=1 $(BIN)/python -m pytest -n 2 --dist loadfile

test-gpu: .venv/installed-dev
	$(BIN)/python -m pytest -m gpu

# The SDK needs other versions of some packages, so only torch is held to the constraints.
test-deploy:
	test -x .venv-deploy/bin/python || $(PYTHON) -m venv .venv-deploy
	.venv-deploy/bin/python -m pip install --quiet "$$(grep '^torch==' constraints.txt)" -e ".[deploy]" pytest hypothesis
	.venv-deploy/bin/python -m pytest -m deploy tests/deploy/test_deploy_app.py

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: .venv/installed-dev
	$(BIN)/python -m pip install --quiet -c constraints.txt -e ".[bench]"
	BLURCT_DATA=$(DATA) $(BIN)/python -m benchmarks $(ONLY)

# The recipes of the shipped weights. The excluded series is the scan of the Toshiba test slices.
KERNEL := bundles/ct_kernel_synthesis
TOSHIBA := $(DATA)/pairs/toshiba-chest/fit
PHILIPS := $(DATA)/pairs/philips-skull-phantom/fit
train-kernel: .venv/installed
	$(BIN)/python -m monai.bundle run --config_file $(KERNEL)/configs/train.json --bundle_root $(KERNEL) \
		--dataset_dir $(DATA)/ct/train --exclude "['chest-fc56-a042359']" \
		--pairs "[['$(TOSHIBA)/FC17','$(TOSHIBA)/FC56'],['$(PHILIPS)/UB','$(PHILIPS)/YA']]"

# The GAN starts from the first run's file, so that the second holds both methods.
MOTION := $(BIN)/python -m monai.bundle run --config_file bundles/ct_motion_deblur/configs/train.json \
	--bundle_root bundles/ct_motion_deblur --dataset_dir $(DATA)/ct/train --epochs 400 --epoch_length 100 --minutes 52
train-motion: .venv/installed
	$(MOTION) --method model
	$(MOTION) --method gan --initial_weights runs/ct_motion_deblur/model/model.pt

train-source: .venv/installed
	$(BIN)/python -m monai.bundle run --config_file bundles/microct_source_deblur/configs/train.json \
		--bundle_root bundles/microct_source_deblur --dataset_dir $(DATA)/ct/train --epochs 250 --epoch_length 100 --real_share 0.55
