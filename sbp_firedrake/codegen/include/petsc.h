/* Stands in for PETSc's header in PyOP2's loops. Ours use nothing of it, and reading it would take
   half of the time to compile them. */
#include <stdint.h>
