/* Stands in for an extension with a plan node of its own: it offers a scan of any table named "owned". */

#include "postgres.h"

#include "fmgr.h"
#include "nodes/extensible.h"
#include "optimizer/pathnode.h"
#include "optimizer/paths.h"
#include "utils/lsyscache.h"

PG_MODULE_MAGIC;

void _PG_init(void);

static set_rel_pathlist_hook_type previous_hook;

static void begin(CustomScanState *state, EState *estate, int flags) {}
static void do_nothing(CustomScanState *state) {}
static TupleTableSlot *no_row(CustomScanState *state) { return NULL; }

static const CustomExecMethods exec_methods = {"Owned", begin, no_row, do_nothing, do_nothing};

static Node *make_state(CustomScan *scan)
{
    CustomScanState *state = makeNode(CustomScanState);

    state->methods = &exec_methods;
    return (Node *) state;
}

static const CustomScanMethods scan_methods = {"Owned", make_state};

static Plan *make_plan(PlannerInfo *root, RelOptInfo *rel, CustomPath *path, List *columns, List *clauses, List *inputs)
{
    CustomScan *scan = makeNode(CustomScan);

    scan->scan.plan.targetlist = columns;
    scan->scan.scanrelid = rel->relid;
    scan->methods = &scan_methods;
    return (Plan *) scan;
}

static const CustomPathMethods path_methods = {"Owned", make_plan};

static void add_paths(PlannerInfo *root, RelOptInfo *rel, Index index, RangeTblEntry *entry)
{
    CustomPath *path = makeNode(CustomPath);

    if (previous_hook)
        previous_hook(root, rel, index, entry);
    if (entry->rtekind != RTE_RELATION || strcmp(get_rel_name(entry->relid), "owned") != 0)
        return;
    path->path.pathtype = T_CustomScan;
    path->path.parent = rel;
    path->path.pathtarget = rel->reltarget;
    path->path.rows = rel->rows;
    path->methods = &path_methods;
    add_path(rel, &path->path);
}

void _PG_init(void)
{
    previous_hook = set_rel_pathlist_hook;
    set_rel_pathlist_hook = add_paths;
}
