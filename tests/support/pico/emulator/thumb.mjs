// A faster interpreter for the common Thumb instructions on RAM, flash and ROM, with a Cortex-M0+'s cycle counts.
// It stops before any other instruction or address, and rp2040js executes that one. It is one function because
// the flags then stay in the host's registers. The encodings are those of the Armv6-M manual, section A5.2.
import { lowestStack, mcu } from './chip.mjs';

const { core, flash16 } = mcu;
const r = new Int32Array(core.registers.buffer);
const [SP, LR, PC] = [13, 14, 15];
const RAM = 0x20000000;
const RAM_SIZE = mcu.sram.length;
const [ram, flash, rom] = [mcu.sramView, mcu.flashView, new DataView(mcu.bootrom.buffer)];
const [ram16, ram32] = [new Uint16Array(mcu.sram.buffer), new Int32Array(mcu.sram.buffer)];
const rom16 = new Uint16Array(rom.buffer);
const UNDEFINED = 0xde00;
// A memory access is numbered as in the instructions with a register offset.
const WIDTHS = new Int32Array([4, 2, 1, 1, 4, 2, 1, 2]); // STR STRH STRB LDRSB LDR LDRH LDRB LDRSH

const isFlash = (address) => address >> 21 === 0x80;
const isRam = (address) => (address - RAM) >>> 0 < RAM_SIZE;
const isRom = (address) => address >> 14 === 0;

function fetch(pc) {
  if (isFlash(pc)) return flash16[(pc & 0x1fffff) >> 1];
  if (isRam(pc)) return ram16[(pc - RAM) >> 1];
  return isRom(pc) ? rom16[pc >> 1] : UNDEFINED;
}

function countBits(mask) {
  let count = 0;
  for (; mask; mask &= mask - 1) count++;
  return count;
}

// Whether EQ, CS, MI, VS, HI, GE or GT holds.
function holds(condition, nz, c, v) {
  switch (condition) {
    case 0: return nz === 0;
    case 1: return c === 1;
    case 2: return nz < 0;
    case 3: return v < 0;
    case 4: return c === 1 && nz !== 0;
    case 5: return (nz ^ v) >= 0;
    default: return (nz ^ v) >= 0 && nz !== 0;
  }
}

// Runs about `budget` cycles at most, and returns how many it ran.
export function runThumb(budget) {
  if (core.N && core.Z) return 0;
  let nz = core.Z ? 0 : core.N ? -1 : 1; // the last result, which gives N and Z
  let c = core.C ? 1 : 0;
  let v = core.V ? -1 : 0; // in the sign
  let pc = r[PC] & ~1;
  let cycles = 0;
  stop: while (cycles < budget) {
    const op = fetch(pc);
    const low = op & 7, mid = (op >> 3) & 7, high = (op >> 8) & 7, imm5 = (op >> 6) & 31, imm8 = op & 255;
    // After the switch, a `carry` of 0 or 1 adds a and b into r[to], and an `access` moves r[to] to or from a.
    let a = 0, b = 0, carry = -1, access = -1, to = low, next = pc + 2;
    switch (op >> 11) {
      case 0: // LSLS
        a = r[mid];
        if (imm5) c = (a >>> (32 - imm5)) & 1;
        nz = r[low] = a << imm5;
        break;
      case 1: // LSRS
        c = (r[mid] >>> (imm5 - 1)) & 1;
        nz = r[low] = imm5 ? r[mid] >>> imm5 : 0;
        break;
      case 2: // ASRS
        c = (r[mid] >>> (imm5 - 1)) & 1;
        nz = r[low] = r[mid] >> (imm5 || 31);
        break;
      case 3: // ADDS, SUBS
        carry = (op >> 9) & 1;
        a = r[mid];
        b = (op & 0x400 ? imm5 & 7 : r[imm5 & 7]) ^ -carry;
        break;
      case 4: nz = r[high] = imm8; break; // MOVS
      case 5: a = r[high]; b = ~imm8; carry = 1; to = -1; break; // CMP
      case 6: a = r[high]; b = imm8; carry = 0; to = high; break; // ADDS
      case 7: a = r[high]; b = ~imm8; carry = 1; to = high; break; // SUBS
      case 8:
        if (op & 0x400) { // ADD, CMP, MOV, BX and BLX, on any register
          const d = low | ((op >> 4) & 8), m = (op >> 3) & 15;
          if (m === PC || (high === 7 ? r[m] < 0 : d === PC || d === SP)) break stop;
          if (high === 4) r[d] += r[m];
          else if (high === 6) r[d] = r[m];
          else if (high === 5) { a = r[d]; b = ~r[m]; carry = 1; to = -1; }
          else { next = r[m] & ~1; cycles++; if (op & 128) r[LR] = pc + 3; }
          break;
        }
        a = r[low];
        b = r[mid];
        switch (imm5 & 15) {
          case 0: nz = r[low] = a & b; break; // ANDS
          case 1: nz = r[low] = a ^ b; break; // EORS
          case 2: // LSLS
            if (b & 0xe0) break stop;
            if (b & 31) c = (a >>> -b) & 1;
            nz = r[low] = a << b;
            break;
          case 3: case 4: // LSRS, ASRS
            if (b & 0xe0) break stop;
            if (b & 31) c = (a >>> (b - 1)) & 1;
            nz = r[low] = imm5 & 1 ? (a >>> b) | 0 : a >> b;
            break;
          case 5: carry = c; break; // ADCS
          case 6: b = ~b; carry = c; break; // SBCS
          case 7: // RORS
            nz = r[low] = (a >>> b) | (a << -b);
            if (b & 255) c = nz >>> 31;
            break;
          case 8: nz = a & b; break; // TST
          case 9: a = 0; b = ~b; carry = 1; break; // RSBS
          case 10: b = ~b; carry = 1; to = -1; break; // CMP
          case 11: carry = 0; to = -1; break; // CMN
          case 12: nz = r[low] = a | b; break; // ORRS
          case 13: nz = r[low] = Math.imul(a, b); break; // MULS
          case 14: nz = r[low] = a & ~b; break; // BICS
          default: nz = r[low] = ~b; // MVNS
        }
        break;
      case 9: a = ((pc + 4) & ~3) + imm8 * 4; access = 4; to = high; break; // LDR of a literal
      case 10: case 11: a = (r[mid] + r[imm5 & 7]) | 0; access = (op >> 9) & 7; break; // by a register
      case 12: case 13: a = (r[mid] + imm5 * 4) | 0; access = (op >> 9) & 4; break; // STR, LDR
      case 14: case 15: a = (r[mid] + imm5) | 0; access = ((op >> 9) & 4) | 2; break; // STRB, LDRB
      case 16: case 17: a = (r[mid] + imm5 * 2) | 0; access = ((op >> 9) & 4) | 1; break; // STRH, LDRH
      case 18: case 19: a = (r[SP] + imm8 * 4) | 0; access = (op >> 9) & 4; to = high; break; // by SP
      case 21: r[high] = r[SP] + imm8 * 4; break; // ADD to SP's value
      case 22: case 23: {
        const kind = (op >> 8) & 15, count = countBits(op & 511);
        let word = (r[SP] - RAM) >> 2;
        if (kind === 0) { // ADD SP, SUB SP
          r[SP] += (op & 127) * (op & 128 ? -4 : 4);
        } else if (kind === 2) { // SXTH, SXTB, UXTH, UXTB
          const spare = op & 64 ? 24 : 16;
          r[low] = op & 128 ? (r[mid] << spare) >>> spare : (r[mid] << spare) >> spare;
        } else if (kind >> 1 === 2 && word >= count && word <= ram32.length) { // PUSH
          r[SP] -= 4 * count;
          word -= count;
          cycles += count;
          for (let i = 0; i < 9; i++) if (op & (1 << i)) ram32[word++] = r[i < 8 ? i : LR];
        } else if (kind >> 1 === 6 && word >= 0 && word + count <= ram32.length) { // POP
          if (op & 256 && ram32[word + count - 1] < 0) break stop; // a return from an exception
          r[SP] += 4 * count;
          cycles += count;
          for (let i = 0; i < 8; i++) if (op & (1 << i)) r[i] = ram32[word++];
          if (op & 256) { next = ram32[word] & ~1; cycles++; }
        } else {
          break stop;
        }
        if (r[SP] < lowestStack[0]) lowestStack[0] = r[SP];
        break;
      }
      case 24: case 25: { // STM, LDM
        const base = r[high], count = countBits(imm8), isLoad = op & 0x800;
        if (base & 3 || !isRam(base) || !isRam(base + 4 * count)) break stop;
        for (let i = 0, word = (base - RAM) >> 2; i < 8; i++) {
          if (!(op & (1 << i))) continue;
          if (isLoad) r[i] = ram32[word++];
          else ram32[word++] = r[i];
        }
        if (!(isLoad && op & (1 << high))) r[high] = base + 4 * count;
        cycles += count;
        break;
      }
      case 26: case 27: // B with a condition
        if (((op >> 9) & 7) === 7) break stop;
        if (holds((op >> 9) & 7, nz, c, v) === !(op & 256)) { next += 2 + ((op << 24) >> 23); cycles++; }
        break;
      case 28: next += 2 + ((op << 21) >> 20); cycles++; break; // B
      case 30: // BL
        b = fetch(next);
        if (b >> 11 !== 31) break stop;
        r[LR] = pc + 5;
        next += 2 + ((op << 21) >> 9) + (b & 2047) * 2;
        cycles += 2;
        break;
      default: break stop;
    }
    if (carry >= 0) {
      nz = (a + b + carry) | 0;
      c = ((a & b) | ((a | b) & ~nz)) >>> 31;
      v = (a ^ nz) & (b ^ nz);
      if (to >= 0) r[to] = nz;
    } else if (access >= 0) {
      const inRam = isRam(a), offset = a & 0x1fffff;
      if (a & (WIDTHS[access] - 1) || !(inRam || (access > 2 && (isFlash(a) || isRom(a))))) break;
      const view = inRam ? ram : isRom(a) ? rom : flash;
      switch (access) {
        case 0: ram.setInt32(offset, r[to], true); break;
        case 1: ram.setInt16(offset, r[to], true); break;
        case 2: ram.setInt8(offset, r[to]); break;
        case 3: r[to] = view.getInt8(offset); break;
        case 4: r[to] = view.getInt32(offset, true); break;
        case 5: r[to] = view.getUint16(offset, true); break;
        case 6: r[to] = view.getUint8(offset); break;
        default: r[to] = view.getInt16(offset, true);
      }
      cycles++;
    }
    pc = next;
    cycles++;
  }
  r[PC] = pc;
  core.N = nz < 0;
  core.Z = nz === 0;
  core.C = c === 1;
  core.V = v < 0;
  return cycles;
}
