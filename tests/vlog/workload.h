/* Random use of a log, as the tree and the collector would make of it. */
#pragma once

#include "tests/vlog/fixture.h"

/* One append, sync, checkpoint, deletion or step of collection. A full host is no error. */
int workload_step(struct fixture *fixture);

/* Drops, punches or repacks something behind the checkpoint. */
int workload_collect(struct fixture *fixture);
