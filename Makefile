PYTHON ?= python3
BIN := .venv/bin
DATA ?= ../shared/data

.PHONY: install demo test lint bench train-kernel train-motion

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
	BLURCT_DATA=$(DATA) $(BIN)/python -m pytest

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
