import type { RoundsMode } from '../mode-names.js';
import type { Mode } from '../plan/mode.js';
import { bStar } from './b-star.js';
import { classic } from './classic.js';
import { collisionFast } from './collision-fast.js';
import { fast } from './fast.js';
import { generic } from './generic.js';
import { groups } from './groups.js';
import { multicoordinated } from './multicoordinated.js';
import { rStar } from './r-star.js';

export const MODES: Readonly<Record<RoundsMode, Mode>> = {
  classic,
  fast,
  'r-star': rStar,
  multicoordinated,
  'b-star': bStar,
  generic,
  'collision-fast': collisionFast,
  groups,
};
